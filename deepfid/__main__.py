"""`python -m deepfid` is the `deepfid` command."""

from deepfid.commands.main import main

if __name__ == "__main__":
    main()

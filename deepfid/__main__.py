"""`python -m deepfid` is the `deepfid` command."""

from deepfid.commands.main import command

if __name__ == "__main__":
    command()

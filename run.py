"""Train, infer and study coverage: `python run.py model=bod afc.eps=0.01`. See docs/runs.md."""

from deepfid.train_and_infer import main

if __name__ == "__main__":
    main()

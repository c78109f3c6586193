"""`deepfid run`: the parts of the job that `deepfid.train_and_infer` lays out."""

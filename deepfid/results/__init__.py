"""`infer`, `Fit` and studies: the way through all the other folders."""

"""The methods that the paper compares with: HMC, RTO and the bootstrap."""

"""The default recipe for feature vectors. On a kernel head, selfish evolution has a closed form."""

"""The same programs on an NVIDIA GPU, with one sample in each thread."""

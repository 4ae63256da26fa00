"""The fault test: one feed, streamed undisturbed and then through faults, must leave the same results."""

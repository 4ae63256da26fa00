"""Looking into the methods: baselines, run lengths, agreement, and trials with known outbreaks. No I/O."""

"""Looking into the methods: a baseline's regression, a threshold's run lengths, and agreement. No I/O."""

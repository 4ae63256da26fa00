"""The ways in which a message leaves. No address, secret or word of a receiver's answer is ever shown."""

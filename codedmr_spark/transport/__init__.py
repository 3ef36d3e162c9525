"""The store, the agent and the transports that move blocks between servers. No Spark."""

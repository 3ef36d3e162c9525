"""The executors of an application, their agents and the network between them."""

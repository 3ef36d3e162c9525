"""The process that carries one server's data, its supervisor, and its running shuffles."""

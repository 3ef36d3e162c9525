"""Every use of a private part of Spark. All of it is tested on the oldest and the newest supported PySpark."""

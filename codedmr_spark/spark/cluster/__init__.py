"""What the driver knows of its application: servers, their network, and every shuffle so far."""

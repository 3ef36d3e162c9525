"""What one agent works out for all: who holds each parcel, and who sends what."""

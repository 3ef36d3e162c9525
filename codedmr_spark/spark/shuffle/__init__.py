"""One coded shuffle on the driver: eligibility, then placement, then stages."""

"""The ways in which a sender makes up for loss."""

"""What every operator stands on: dispatch, backends, checks and reports."""

"""Running a study: from the plan, through the workers, into the store."""

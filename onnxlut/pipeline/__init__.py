"""A rewrite from end to end: the plan, the passes that carry it out, and the report."""

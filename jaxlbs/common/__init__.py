"""Small things that several layers share. None knows of cohorts or fits."""

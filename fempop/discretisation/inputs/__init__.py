"""What each coefficient, source, boundary datum and initial density is over the cells of a mesh."""

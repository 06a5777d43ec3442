"""Arrays in, arrays out: geometry, intensities, label ids, sides and islands."""

"""Speed, as ratios in one run at equal accuracy. Run it with `make bench`."""

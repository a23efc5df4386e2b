"""What every package uses: errors, limits, files, progress and cores."""

"""The output folder, and the results files that earlier runs stored."""

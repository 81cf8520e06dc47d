"""Text and spreadsheets: finding how they were saved, then parsing them."""

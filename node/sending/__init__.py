"""The senders. That of the file protocol joins the three layers; that of the paper's protocol needs none."""

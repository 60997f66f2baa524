"""The phase that each trigger reached, from a recording and a target, whoever made them."""

"""Another system's triggers as evidence: from an EEG file, or from a virtual lab's truth."""

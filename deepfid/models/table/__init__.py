"""Tables as they are given: frames of any library, elapsed times, and the spelling of labels."""

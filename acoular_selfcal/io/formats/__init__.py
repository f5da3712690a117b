"""One module for each format of recordings, and what they share. Each gives a `SampleFile`."""

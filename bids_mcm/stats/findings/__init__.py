"""The science of a study, on plain arrays: measures, elements, comparisons and findings."""

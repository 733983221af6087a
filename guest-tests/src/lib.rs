//! The guests that hedrun carries: its demo and its test suite.

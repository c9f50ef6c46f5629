//! Tests of the public API: against the paper, against fixed vectors, and over loss patterns.

mod decoding;
mod examples;
mod misuse;
mod paper;
mod repairing;
mod stripe;
mod vectors;

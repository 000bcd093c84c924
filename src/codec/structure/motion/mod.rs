//! Guesses at numbers from their likes in earlier frames.

pub mod fit;
pub mod guess;
pub mod trend;

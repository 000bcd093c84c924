//! Our own codecs, which look for the structure of the data: records, grids, decimals and text.

pub(crate) mod column;
pub(crate) mod motion;
pub(crate) mod paged_records;
pub(crate) mod records;
pub(crate) mod text;

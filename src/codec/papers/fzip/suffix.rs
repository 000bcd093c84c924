//! Suffix arrays in linear time, by induced sorting (SA-IS: Nong, Zhang and Chan, 2009).
//!
//! A suffix "rises" if it is smaller than the next one, and a "valley" is a rising suffix after a
//! falling one. Once the valleys are in order, two sweeps put every other suffix in order.

const EMPTY: u32 = u32::MAX;

/// The starts of the suffixes of `text` in order. Its symbols are below `symbols`.
pub fn suffix_array(text: &[u32], symbols: usize) -> Vec<u32> {
    let mut order = vec![EMPTY; text.len()];
    if symbols == text.len() {
        // Callers use every symbol, so each occurs once and decides alone.
        (0..).zip(text).for_each(|(at, &symbol)| order[symbol as usize] = at);
        return order;
    }
    let sorter = Sorter::new(text, symbols);
    let valleys: Vec<u32> = (0..text.len() as u32).filter(|&at| sorter.is_valley(at)).collect();

    // From valleys in any order, the sweeps sort them by their text up to the next valley.
    sorter.induce(&valleys, &mut order);
    let mut sorted: Vec<u32> = order.iter().copied().filter(|&at| sorter.is_valley(at)).collect();
    let mut names = 0;
    for (index, &valley) in sorted.iter().enumerate() {
        names += u32::from(index == 0 || !sorter.same_stretch(sorted[index - 1], valley));
        order[valley as usize] = names - 1;
    }

    // The stretches' names make a text of at most half the length, whose order is the valleys'.
    let reduced: Vec<u32> = valleys.iter().map(|&at| order[at as usize]).collect();
    sorted = suffix_array(&reduced, names as usize);
    sorted.iter_mut().for_each(|index| *index = valleys[*index as usize]);
    sorter.induce(&sorted, &mut order);
    order
}

struct Sorter<'a> {
    text: &'a [u32],
    rises: Vec<bool>,
    /// Where the suffixes that start with each symbol begin in the order, and where the last end.
    bounds: Vec<u32>,
}

impl<'a> Sorter<'a> {
    fn new(text: &'a [u32], symbols: usize) -> Self {
        let mut rises = vec![false; text.len()];
        for at in (1..text.len()).rev() {
            rises[at - 1] = (text[at - 1] < text[at]) | ((text[at - 1] == text[at]) & rises[at]);
        }
        let mut bounds = vec![0; symbols + 1];
        text.iter().for_each(|&symbol| bounds[symbol as usize + 1] += 1);
        (1..=symbols).for_each(|symbol| bounds[symbol] += bounds[symbol - 1]);
        Self { text, rises, bounds }
    }

    fn is_valley(&self, at: u32) -> bool {
        at > 0 && self.rises[at as usize] & !self.rises[at as usize - 1]
    }

    /// Whether two valleys start the same symbols up to and including the next valley.
    fn same_stretch(&self, first: u32, second: u32) -> bool {
        let end = self.text.len() as u32;
        for (a, b) in (first..end).zip(second..end) {
            if self.text[a as usize] != self.text[b as usize] {
                return false;
            }
            if a > first && (self.is_valley(a) || self.is_valley(b)) {
                return self.is_valley(a) && self.is_valley(b);
            }
        }
        false
    }

    /// Fills `order` with all suffixes, given the order of the valleys.
    fn induce(&self, valleys: &[u32], order: &mut [u32]) {
        order.fill(EMPTY);
        let mut free = self.bounds[1..].to_vec();
        for &valley in valleys.iter().rev() {
            self.put_last(valley, &mut free, order);
        }

        free.copy_from_slice(&self.bounds[..self.bounds.len() - 1]);
        // The empty suffix comes before all others, and the last symbol falls to it.
        self.put_first(order.len() as u32 - 1, &mut free, order);
        for row in 0..order.len() {
            let before = order[row].wrapping_sub(1);
            if self.rises.get(before as usize) == Some(&false) {
                self.put_first(before, &mut free, order);
            }
        }

        free.copy_from_slice(&self.bounds[1..]);
        for row in (0..order.len()).rev() {
            let before = order[row].wrapping_sub(1);
            if self.rises.get(before as usize) == Some(&true) {
                self.put_last(before, &mut free, order);
            }
        }
    }

    fn put_first(&self, suffix: u32, heads: &mut [u32], order: &mut [u32]) {
        let head = &mut heads[self.text[suffix as usize] as usize];
        order[*head as usize] = suffix;
        *head += 1;
    }

    fn put_last(&self, suffix: u32, tails: &mut [u32], order: &mut [u32]) {
        let tail = &mut tails[self.text[suffix as usize] as usize];
        *tail -= 1;
        order[*tail as usize] = suffix;
    }
}

//! The genetic search for the hash functions that suit a file.

use fastrand::Rng;

use super::fpc::Shifts;

/// The paper found no gain from more members.
const SIZE: usize = 4;

/// A shift is replaced by a random one once in this many times.
const MUTATION_ODDS: u8 = 3;

/// The hash functions to try on a file's next block. Encoding takes time in step with their number.
#[derive(Debug, Clone)]
pub struct Population {
    size: usize,
    members: Vec<Shifts>,
    /// The width that `members` were bred for.
    word_bits: u32,
    rng: Rng,
}

impl Default for Population {
    fn default() -> Self {
        Self::new(SIZE, 0)
    }
}

impl Population {
    /// FPC's shifts and `size - 1` random ones. A population of one is plain FPC.
    pub fn new(size: usize, seed: u64) -> Self {
        Self { size: size.max(1), members: Vec::new(), word_bits: 0, rng: Rng::with_seed(seed) }
    }

    /// Asks for each member's `fitness`, a positive number, and breeds the next generation.
    pub(super) fn evolve(&mut self, word_bits: u32, fitness: impl FnMut(Shifts) -> f64) {
        if self.word_bits != word_bits {
            self.word_bits = word_bits;
            self.members = vec![Shifts::fpc(word_bits)];
            for _ in 1..self.size {
                let member = Shifts(std::array::from_fn(|index| self.random_shift(index)));
                self.members.push(member);
            }
        }
        let fitness: Vec<f64> = self.members.iter().copied().map(fitness).collect();
        // Unlike in the paper the fittest always survives. Ratios differ so little that choosing
        // parents by them is nearly blind, and a good find would soon be lost again.
        let fittest = (0..self.size).rev().max_by(|&a, &b| fitness[a].total_cmp(&fitness[b]));
        let mut next = vec![self.members[fittest.unwrap_or(0)]];
        next.resize_with(self.size, || self.child(&fitness));
        self.members = next;
    }

    fn child(&mut self, fitness: &[f64]) -> Shifts {
        let parents = [self.parent(fitness), self.parent(fitness)];
        Shifts(std::array::from_fn(|index| match self.rng.u8(..MUTATION_ODDS) {
            0 => self.random_shift(index),
            _ => parents[usize::from(self.rng.bool())].0[index],
        }))
    }

    /// A member, with a chance in proportion to its fitness.
    fn parent(&mut self, fitness: &[f64]) -> Shifts {
        let mut left = self.rng.f64() * fitness.iter().sum::<f64>();
        let chosen = fitness.iter().position(|share| {
            left -= share;
            left < 0.0
        });
        self.members[chosen.unwrap_or(0)]
    }

    fn random_shift(&mut self, index: usize) -> u8 {
        self.rng.u8(Shifts::range(index, self.word_bits))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parents_are_chosen_in_proportion_to_fitness() {
        let mut population = Population::new(2, 1);
        population.members = vec![Shifts([1; 4]), Shifts([2; 4])];
        let firsts = (0..4000).filter(|_| population.parent(&[1.0, 3.0]).0[0] == 1).count();
        assert!((900..1100).contains(&firsts), "{firsts}");
    }

    #[test]
    fn the_search_climbs_to_the_fittest_shifts() {
        let target = [3, 17, 9, 60];
        let mut population = Population::default();
        for _ in 0..5000 {
            let matches = |shifts: Shifts| (0..4).filter(|&i| shifts.0[i] == target[i]).count();
            population.evolve(64, |shifts| 1.0 + matches(shifts) as f64);
        }
        assert_eq!(population.members[0].0, target);
    }
}

//! The choices of a random guest, which come from a seed or from a fuzzer's input.

pub struct Rng<'a> {
    /// Decides while it lasts, so that changing one byte changes one choice.
    input: &'a [u8],
    state: u64,
}

impl<'a> Rng<'a> {
    pub fn seeded(seed: u64) -> Self {
        Self { input: &[], state: seed }
    }

    pub fn from_input(input: &'a [u8]) -> Self {
        Self { input, state: 0 }
    }

    /// An input of random choices.
    pub fn random_input(seed: u64, length: usize) -> Vec<u8> {
        let mut rng = Self::seeded(seed);
        (0..length).map(|_| rng.word() as u8).collect()
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    fn draw(&mut self, bytes: usize) -> u64 {
        if let Some(taken) = self.input.split_off(..bytes) {
            return taken.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte));
        }
        self.input = &[];
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn word(&mut self) -> u64 {
        self.draw(8)
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        let bits = u64::BITS - (limit - 1).leading_zeros();
        self.draw(bits.div_ceil(8) as usize) % limit
    }

    pub fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> Option<T> {
        choices.get(self.below(choices.len().max(1) as u64) as usize).copied()
    }

    pub fn among<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.below(N as u64) as usize]
    }

    /// Any word, often one at an edge.
    pub fn extreme(&mut self) -> u64 {
        let word = self.word();
        let choices = [word, word >> self.below(64), u64::MAX << self.below(64), u64::MAX];
        self.among(choices)
    }
}

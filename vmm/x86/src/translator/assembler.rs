//! Encodes the few host instructions that go around a guest's.

/// A host register, by its number in the encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(pub u8);

#[derive(Clone, Copy)]
pub struct Memory {
    pub base: Option<Reg>,
    /// With its scale.
    pub index: Option<(Reg, u8)>,
    pub displacement: i32,
}

impl Memory {
    pub fn at(base: Reg, displacement: i32) -> Self {
        Self { base: Some(base), index: None, displacement }
    }

    pub fn indexed(self, index: Reg, scale: usize) -> Self {
        Self { index: Some((index, scale as u8)), ..self }
    }
}

#[derive(Clone, Copy)]
pub enum Place {
    Register(Reg),
    Memory(Memory),
}

impl From<Reg> for Place {
    fn from(register: Reg) -> Self {
        Self::Register(register)
    }
}

impl From<Memory> for Place {
    fn from(memory: Memory) -> Self {
        Self::Memory(memory)
    }
}

#[derive(Clone, Copy)]
pub enum Alu {
    Add = 0,
    Or = 1,
    Adc = 2,
    And = 4,
    Sub = 5,
    Cmp = 7,
}

#[derive(Clone, Copy)]
pub enum Shift {
    Left = 4,
    Right = 5,
    RightSigned = 7,
}

/// The low four bits of a `jcc` opcode.
#[derive(Clone, Copy)]
pub struct Condition(pub u8);

impl Condition {
    pub const BELOW: Self = Self(2);
    pub const EQUAL: Self = Self(4);
    pub const NOT_EQUAL: Self = Self(5);
    pub const ABOVE: Self = Self(7);
    pub const SIGN: Self = Self(8);
}

/// The offset of a jump's 32-bit displacement.
#[derive(Clone, Copy, Debug)]
pub struct Jump(pub u32);

impl Jump {
    pub fn displacement_to(self, target: u32) -> [u8; 4] {
        target.wrapping_sub(self.0 + 4).to_le_bytes()
    }
}

/// Sizes are in bytes. Offsets count from the start of the code memory.
#[derive(Default)]
pub struct Assembler {
    code: Vec<u8>,
    origin: u32,
}

impl Assembler {
    pub fn restart(&mut self, origin: u32) {
        self.code.clear();
        self.origin = origin;
    }

    pub fn code(&self) -> &[u8] {
        &self.code
    }

    pub fn offset(&self) -> u32 {
        self.origin + self.code.len() as u32
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.code.extend_from_slice(bytes);
    }

    pub fn overwrite(&mut self, offset: u32, bytes: &[u8]) {
        self.code[(offset - self.origin) as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    /// An instruction with a ModRM byte. `field` is a register or a part of the opcode.
    #[inline]
    fn modrm(&mut self, size: usize, opcode: &[u8], field: u8, place: Place) {
        let (base, index) = match place {
            Place::Register(register) => (register.0, 0),
            Place::Memory(Memory { base, index, .. }) => {
                (base.map_or(0, |it| it.0), index.map_or(0, |it| it.0.0))
            }
        };
        if size == 2 {
            self.code.push(0x66);
        }
        let rex = u8::from(size == 8) << 3 | field >> 3 << 2 | index >> 3 << 1 | base >> 3;
        // Without the prefix, some byte registers would be AH and its kin.
        if rex != 0 || size == 1 {
            self.code.push(0x40 | rex);
        }
        self.raw(opcode);
        match place {
            Place::Register(register) => self.code.push(0xc0 | (field & 7) << 3 | register.0 & 7),
            Place::Memory(memory) => self.address((field & 7) << 3, memory),
        }
    }

    fn address(&mut self, field: u8, Memory { base, index, displacement }: Memory) {
        const HAS_SIB: u8 = 4;
        const NO_INDEX: u8 = 4 << 3;
        const NO_BASE: u8 = 5;
        let base = base.map(|base| base.0 & 7);
        let (form, length) = match base {
            None => (0, 4),
            Some(base) if displacement == 0 && base != NO_BASE => (0, 0),
            Some(_) if i8::try_from(displacement).is_ok() => (0x40, 1),
            Some(_) => (0x80, 4),
        };
        match base {
            Some(base) if index.is_none() && base != HAS_SIB => self.code.push(form | field | base),
            _ => {
                let scaled =
                    |(index, scale): (Reg, u8)| (scale.ilog2() as u8) << 6 | (index.0 & 7) << 3;
                let sib = index.map_or(NO_INDEX, scaled) | base.unwrap_or(NO_BASE);
                self.raw(&[form | field | HAS_SIB, sib]);
            }
        }
        match length {
            0 => {}
            1 => self.code.push(displacement as u8),
            _ => self.raw(&displacement.to_le_bytes()),
        }
    }

    /// For opcodes whose lowest bit tells bytes from wider operands.
    #[inline]
    fn sized(&mut self, size: usize, opcode: u8, field: u8, place: Place) {
        self.modrm(size, &[opcode | u8::from(size > 1)], field, place);
    }

    fn immediate(&mut self, size: usize, value: i32) {
        self.raw(&value.to_le_bytes()[..size.min(4)]);
    }

    pub fn load(&mut self, size: usize, to: Reg, from: impl Into<Place>) {
        self.sized(size, 0x8a, to.0, from.into());
    }

    pub fn load_zero_extended(&mut self, size: usize, to: Reg, from: impl Into<Place>) {
        match size {
            1 | 2 => self.modrm(8, &[0x0f, 0xb5 + size as u8], to.0, from.into()),
            _ => self.load(size, to, from),
        }
    }

    pub fn load_sign_extended(&mut self, size: usize, to: Reg, from: impl Into<Place>) {
        match size {
            1 | 2 => self.modrm(8, &[0x0f, 0xbd + size as u8], to.0, from.into()),
            4 => self.modrm(8, &[0x63], to.0, from.into()),
            _ => self.load(size, to, from),
        }
    }

    /// Leaves the flags alone.
    pub fn load_constant(&mut self, to: Reg, value: u64) {
        match (u32::try_from(value), i32::try_from(value as i64)) {
            (Ok(value), _) => {
                self.raw(&[0x40 | to.0 >> 3, 0xb8 | to.0 & 7]);
                self.raw(&value.to_le_bytes());
            }
            (_, Ok(value)) => self.store_immediate(8, to, value),
            _ => {
                self.raw(&[0x48 | to.0 >> 3, 0xb8 | to.0 & 7]);
                self.raw(&value.to_le_bytes());
            }
        }
    }

    pub fn store(&mut self, size: usize, to: impl Into<Place>, from: Reg) {
        self.sized(size, 0x88, from.0, to.into());
    }

    pub fn store_immediate(&mut self, size: usize, to: impl Into<Place>, value: i32) {
        self.sized(size, 0xc6, 0, to.into());
        self.immediate(size, value);
    }

    pub fn lea(&mut self, size: usize, to: Reg, address: Memory) {
        self.modrm(size, &[0x8d], to.0, address.into());
    }

    pub fn exchange(&mut self, a: Reg, b: Reg) {
        self.sized(8, 0x86, a.0, b.into());
    }

    pub fn alu(&mut self, operation: Alu, size: usize, left: Reg, right: impl Into<Place>) {
        self.sized(size, (operation as u8) << 3 | 2, left.0, right.into());
    }

    pub fn alu_immediate(
        &mut self,
        operation: Alu,
        size: usize,
        left: impl Into<Place>,
        value: i32,
    ) {
        if size > 1 && i8::try_from(value).is_ok() {
            self.modrm(size, &[0x83], operation as u8, left.into());
            self.immediate(1, value);
        } else {
            self.sized(size, 0x80, operation as u8, left.into());
            self.immediate(size, value);
        }
    }

    pub fn test_byte(&mut self, byte: Memory, bits: u8) {
        self.modrm(4, &[0xf6], 0, byte.into());
        self.code.push(bits);
    }

    pub fn shift(&mut self, shift: Shift, size: usize, register: Reg, count: u32) {
        self.sized(size, 0xc0, shift as u8, register.into());
        self.code.push(count as u8);
    }

    /// Of 32 bits.
    pub fn multiply(&mut self, to: Reg, from: Reg, factor: u32) {
        self.modrm(4, &[0x69], to.0, from.into());
        self.raw(&factor.to_le_bytes());
    }

    pub fn push_immediate(&mut self, value: u32) {
        self.code.push(0x68);
        self.raw(&value.to_le_bytes());
    }

    /// Its target is set with [`Self::point`].
    pub fn jump(&mut self, condition: Option<Condition>) -> Jump {
        match condition {
            Some(condition) => self.raw(&[0x0f, 0x80 | condition.0, 0, 0, 0, 0]),
            None => self.raw(&[0xe9, 0, 0, 0, 0]),
        }
        Jump(self.offset() - 4)
    }

    pub fn point(&mut self, jump: Jump, target: u32) {
        self.overwrite(jump.0, &jump.displacement_to(target));
    }

    pub fn jump_to(&mut self, condition: Option<Condition>, target: u32) {
        let jump = self.jump(condition);
        self.point(jump, target);
    }

    pub fn jump_through(&mut self, pointer: impl Into<Place>) {
        self.modrm(4, &[0xff], 4, pointer.into());
    }
}

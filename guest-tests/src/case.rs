/// One run of the suite's roottask, and what real Hedron printed in it. The run exits with 0.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Case {
    pub name: &'static str,
    /// The exact number of CPUs.
    pub cpus: usize,
    /// Further options for `hedrun run`, a word each.
    pub options: &'static [&'static str],
    /// The boot modules after the roottask.
    pub modules: &'static [Module],
    /// The roottask's arguments. The first is the name of the case.
    pub args: &'static [&'static str],
    /// The console output: `name: value` lines, then `done`.
    pub expected: &'static str,
    /// The console output on the software CPU, where that is not [`Self::expected`].
    pub expected_without_kvm: Option<&'static str>,
    /// The names of the lines that `kvm_pvm` gets wrong, mostly by showing the host's value.
    pub beyond_pvm: &'static [&'static str],
    /// Why hedrun differs from real Hedron on purpose here. [`Self::expected`] is then hedrun's.
    pub deliberate_difference: Option<&'static str>,
}

/// A boot module.
#[derive(Clone, Copy, Debug)]
pub struct Module {
    /// A file name, then any arguments.
    pub command_line: &'static str,
    pub bytes: &'static [u8],
}

impl Case {
    pub(crate) const PLAIN: Self = Self {
        name: "",
        cpus: 1,
        options: &[],
        modules: &[],
        args: &[],
        expected: "",
        expected_without_kvm: None,
        beyond_pvm: &[],
        deliberate_difference: None,
    };

    /// The lines of `text` that count. Apply it to the output and to [`Self::expected`], and compare.
    ///
    /// On `kvm_pvm` the lines of [`Self::beyond_pvm`] are cut down to their names.
    pub fn comparable_lines<'a>(&self, text: &'a str, on_pvm: bool) -> Vec<&'a str> {
        text.lines()
            .map(|line| match line.split_once(": ") {
                Some((name, _)) if on_pvm && self.beyond_pvm.contains(&name) => name,
                _ => line,
            })
            .collect()
    }
}

impl Module {
    /// The first word of the command line.
    pub fn file_name(&self) -> &'static str {
        self.command_line.split_once(' ').map_or(self.command_line, |(name, _)| name)
    }
}

//! From a boot file to the files that it names.

use std::io::{self, Read};
use std::path::{self, Path, PathBuf};

use flate2::read::MultiGzDecoder;

use super::{Module, Notice, Plan, Source, parse};
use crate::error::{Context, Error};
use crate::file_kind::FileKind;
use crate::image::Image;
use crate::message::{Printable, ReportLimit, say};
use crate::size::Size;
use crate::text;

const LARGEST_FILE: Size = Size(1 << 20);
const NOTICES: u64 = 100;
/// The HIP has room for fewer.
const MOST_MODULES: usize = 256;
/// GRUB's configuration lies in `boot/grub` of its medium.
const LEVELS_ABOVE: usize = 3;

/// A boot file whose paths are resolved. Its modules are opened once the machine's memory is known.
pub struct Loaded {
    file: PathBuf,
    root: PathBuf,
    plan: Plan,
}

/// `root` is the directory that the paths in the file start from.
pub fn load(file: &Path, entry: Option<&str>, root: Option<&Path>) -> Result<Loaded, Error> {
    let name = Printable(file.display());
    if file.is_file()
        && let Some(advice) =
            FileKind::of(&Image::open(file, 0)?).and_then(|kind| kind.advice_for_boot(file))
    {
        return Err(Error::Input(format!("{name} is not a boot file: {advice}").into()));
    }
    let bytes = text::read_file(file, LARGEST_FILE).cannot(format_args!("read {name}"))?;
    let plan = parse(&bytes, entry).map_err(|problem| refusal(file, problem))?;
    if let Some(module) = plan.modules.get(MOST_MODULES) {
        return Err(refusal(
            file,
            Notice::new(module.line, "there are more modules than the HIP can list"),
        ));
    }
    let root = root.map_or_else(|| find_root(file, &plan), |root| Ok(root.into()))?;
    Ok(Loaded { file: file.into(), root, plan })
}

fn refusal(file: &Path, problem: Notice) -> Error {
    Error::Input(problem.within(file.display()).into())
}

fn resolve(root: &Path, plan: &Plan, path: &str) -> PathBuf {
    root.join(if plan.is_for_grub { path.trim_start_matches('/') } else { path })
}

/// The directory that has the most of the modules.
fn find_root(file: &Path, plan: &Plan) -> Result<PathBuf, Error> {
    let whole = path::absolute(file).cannot("tell the working directory")?;
    let mut candidates: Vec<_> = whole.ancestors().skip(1).take(1 + LEVELS_ABOVE).collect();
    // novaboot starts from the working directory.
    candidates.insert(if plan.is_for_grub { candidates.len() } else { 0 }, Path::new(""));
    let files = || plan.modules.iter().filter(|module| !matches!(module.source, Source::Text(_)));
    let missing =
        |root: &Path| files().filter(|it| !resolve(root, plan, &it.path).is_file()).count();
    let best = candidates.into_iter().min_by_key(|root| missing(root)).unwrap_or(Path::new(""));
    match files().next().filter(|_| missing(best) == files().count()) {
        None => Ok(best.into()),
        Some(Module { line, path, .. }) => {
            let problem = format!(
                "{path} is not in the working directory, beside this file or above it. --root names \
                 the directory that its paths start from"
            );
            Err(refusal(file, Notice::new(*line, problem)))
        }
    }
}

impl Loaded {
    /// The number of CPUs and the size of RAM, if the file has them.
    pub fn machine(&self) -> (Option<u64>, Option<Size>) {
        (self.plan.machine.cpus, self.plan.machine.memory)
    }

    /// For a value of [`Self::machine`].
    pub fn impossible(&self, problem: &str) -> Error {
        refusal(&self.file, Notice::new(self.plan.machine.line, problem))
    }

    pub fn disks(&mut self) -> Vec<PathBuf> {
        let mut found = Vec::new();
        for disk in std::mem::take(&mut self.plan.machine.disks) {
            let path = resolve(&self.root, &self.plan, &disk.path);
            let fate = match (disk.is_ide, path.exists()) {
                (true, true) => Some("is behind AHCI: there is no IDE controller"),
                (true, false) => Some("is left out: there is no such file"),
                (false, _) => None,
            };
            let notice = fate.map(|fate| {
                Notice::new(self.plan.machine.line, format!("the disk {} {fate}", disk.path))
            });
            self.plan.notices.extend(notice);
            found.extend((!disk.is_ide || path.exists()).then_some(path));
        }
        found
    }

    /// Each with its command line, the roottask first. Together they unpack to at most `room` bytes.
    /// Prints the notices.
    pub fn modules(mut self, mut room: u64) -> Result<Vec<(Image, Vec<u8>)>, Error> {
        let mut modules = Vec::new();
        for Module { line, path, command_line, source } in std::mem::take(&mut self.plan.modules) {
            let place = resolve(&self.root, &self.plan, &path);
            let refuse = |text: String| refusal(&self.file, Notice::new(line, text));
            let open = || Image::open(&place, room).map_err(|error| refuse(error.to_string()));
            let image = match source {
                Source::Text(text) => Image::from_bytes(&path, text.into()),
                Source::File => open()?,
                Source::MaybeGzip => unpacked(open()?, &place, room)
                    .map_err(|error| refuse(format!("cannot unpack {path}: {error}")))?,
                Source::Command if place.exists() => {
                    let notice = format!("took {path} as it is: hedrun runs no command");
                    self.plan.notices.push(Notice::new(line, notice));
                    open()?
                }
                Source::Command => {
                    return Err(refuse(format!(
                        "cannot follow this line: hedrun runs no command. Make {path} first"
                    )));
                }
            };
            // It is a module if the boot goes through a loader such as bender.
            if modules.is_empty() && FileKind::of(&image) == Some(FileKind::Kernel) {
                self.plan.notices.push(Notice::new(
                    line,
                    format!("left out the kernel {path}: hedrun takes its place"),
                ));
                continue;
            }
            room = room.saturating_sub(image.size());
            modules.push((image, command_line.into()));
        }
        let mut limit = ReportLimit::without_trace(NOTICES, "notices about this file");
        self.plan.notices.sort_by_key(|notice| notice.line);
        for notice in self.plan.notices.iter().take_while(|_| limit.take()) {
            say!("{}", notice.within(self.file.display()));
        }
        match modules.is_empty() {
            true => Err(refusal(&self.file, Notice::new(0, "it names a kernel, and no roottask"))),
            false => Ok(modules),
        }
    }
}

fn unpacked(image: Image, path: &Path, room: u64) -> io::Result<Image> {
    match FileKind::of(&image) {
        Some(FileKind::Gzip) => {}
        Some(FileKind::Xz) => {
            let advice =
                "hedrun unpacks only gzip. Unpack it first, or pass it on as it is with --nounzip";
            return Err(io::Error::other(advice));
        }
        _ => return Ok(image),
    }
    let mut bytes = Vec::new();
    MultiGzDecoder::new(image.reader().map_err(io::Error::other)?)
        .take(room + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > room {
        let room = Size(room);
        return Err(io::Error::other(format!(
            "it has more than the {room} that are left of the machine's memory"
        )));
    }
    Ok(Image::from_bytes(path, bytes))
}

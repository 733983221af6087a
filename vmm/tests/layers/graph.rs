//! Which children of a module use each other.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::modules::{Crate, Segments};

/// What a path names.
#[derive(Clone)]
enum Target {
    Module(Segments),
    /// An item of that module.
    Item(Segments),
}

/// Follows imports and re-exports to the module that defines a name.
struct Resolver<'a> {
    source: &'a Crate,
    /// The look-ups in progress. Globs may import each other.
    open: Vec<(Segments, String)>,
}

impl Resolver<'_> {
    /// None for what is not of this crate.
    fn resolve(&mut self, from: &[String], path: &[String]) -> Option<Target> {
        let mut target = Target::Module(from.to_vec());
        for (index, name) in path.iter().enumerate() {
            let Target::Module(module) = &target else { break };
            target = match name.as_str() {
                "crate" => Target::Module(Vec::new()),
                "super" => Target::Module(module.split_last()?.1.to_vec()),
                "self" => continue,
                _ => match self.look_up(module, name, index + 1 == path.len()) {
                    Some(found) => found,
                    // A macro made it, or the module re-exports it from another crate.
                    None if index > 0 => Target::Item(module.clone()),
                    None => return None,
                },
            };
        }
        Some(target)
    }

    fn look_up(&mut self, module: &[String], name: &str, is_last: bool) -> Option<Target> {
        let child = [module, &[name.into()]].concat();
        let contents = &self.source.modules[module];
        let is_child = self.source.modules.contains_key(&child);
        if contents.items.contains(name) && (is_last || !is_child) {
            return Some(Target::Item(module.to_vec()));
        }
        if is_child {
            return Some(Target::Module(child));
        }
        let key = (module.to_vec(), name.to_owned());
        if self.open.contains(&key) {
            return None;
        }
        self.open.push(key);
        let found = match contents.imports.iter().find(|(bound, _)| bound == name) {
            Some((_, path)) => self.resolve(module, path),
            None => contents.globs.iter().find_map(|glob| match self.resolve(module, glob)? {
                Target::Module(imported) => self.look_up(&imported, name, is_last),
                Target::Item(_) => None,
            }),
        };
        self.open.pop();
        found
    }
}

/// For each child, the others that it uses, each with one example.
pub struct Graph(BTreeMap<String, BTreeMap<String, String>>);

impl Graph {
    pub fn of_children(source: &Crate, parent: &[String]) -> Self {
        assert!(source.modules.contains_key(parent), "there is no module {parent:?}");
        let child_of = |module: &[String]| module.strip_prefix(parent)?.first().cloned();
        let mut resolver = Resolver { source, open: Vec::new() };
        let mut edges = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (name, module) in &source.modules {
            let Some(user) = child_of(name) else { continue };
            let imports = module.imports.iter().map(|(_, path)| path).chain(&module.globs);
            let in_code = module.paths.iter().map(|path| (path, false));
            for (path, is_import) in imports.map(|path| (path, true)).chain(in_code) {
                // Each prefix counts: `a::X` uses `a`, even if `a` only re-exports it.
                for length in 1..=path.len() {
                    let used = match resolver.resolve(name, &path[..length]) {
                        // In code, a lone name is a variable and not the module of that name.
                        Some(Target::Module(_)) if !is_import && path.len() == 1 => None,
                        Some(Target::Module(used) | Target::Item(used)) => child_of(&used),
                        None => None,
                    };
                    if let Some(used) = used.filter(|used| *used != user) {
                        let example = || format!("{} uses {}", name.join("::"), path.join("::"));
                        edges.entry(user.clone()).or_default().entry(used).or_insert_with(example);
                    }
                }
            }
        }
        Self(edges)
    }

    /// The shortest circle through each child that is in one. Each starts with its least name.
    pub fn circles(&self) -> BTreeSet<Vec<&str>> {
        let circles = self.0.keys().filter_map(|start| self.shortest_circle(start));
        let rotated = circles.map(|mut circle| {
            let least = (0..circle.len()).min_by_key(|index| circle[*index]).unwrap();
            circle.rotate_left(least);
            circle
        });
        rotated.collect()
    }

    fn shortest_circle<'a>(&'a self, start: &'a str) -> Option<Vec<&'a str>> {
        let (mut routes, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(route) = routes.pop_front() {
            for next in self.0.get(route[route.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
                if next == start {
                    return Some(route);
                }
                if seen.insert(next) {
                    routes.push_back([&route[..], &[next]].concat());
                }
            }
        }
        None
    }

    /// Names the circle, and an import for each of its steps.
    pub fn describe(&self, circle: &[&str]) -> String {
        let steps = circle.iter().zip(circle.iter().cycle().skip(1));
        let examples: Vec<_> = steps.map(|(user, used)| &*self.0[*user][*used]).collect();
        format!("{} -> {}\n    {}", circle.join(" -> "), circle[0], examples.join("\n    "))
    }
}

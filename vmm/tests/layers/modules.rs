//! The modules of a crate, and the paths that each one names.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Item, UseTree};

/// The segments of a path. Those of a module start below the crate's root.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Module {
    /// The names of its own items, without modules.
    pub items: BTreeSet<String>,
    /// Each name that `use` binds, and its path.
    pub imports: Vec<(String, Segments)>,
    /// The paths before `::*`.
    pub globs: Vec<Segments>,
    /// The paths in its code, macro calls included.
    pub paths: BTreeSet<Segments>,
}

#[derive(Default)]
pub struct Crate {
    pub modules: BTreeMap<Segments, Module>,
}

impl Crate {
    /// `directory` has the file `lib.rs`.
    pub fn read(directory: &Path) -> Self {
        Self::parse(&fs::read_to_string(directory.join("lib.rs")).unwrap(), directory)
    }

    pub fn parse(root: &str, directory: &Path) -> Self {
        let mut parsed = Self::default();
        parsed.add(Vec::new(), &syn::parse_file(root).unwrap().items, directory);
        parsed
    }

    fn add(&mut self, path: Segments, items: &[Item], directory: &Path) {
        let mut module = Module::default();
        for item in items {
            let Item::Mod(child) = item else {
                module.items.extend(name_of(item));
                module.visit_item(item);
                continue;
            };
            let name = child.ident.to_string();
            let directory = directory.join(&name);
            let path = [&path[..], &[name]].concat();
            match &child.content {
                Some((_, items)) => self.add(path, items, &directory),
                None => self.add(path, &items_of_file(&directory), &directory),
            }
        }
        self.modules.insert(path, module);
    }
}

fn items_of_file(module: &Path) -> Vec<Item> {
    let text = fs::read_to_string(module.with_extension("rs"))
        .or_else(|_| fs::read_to_string(module.join("mod.rs")))
        .unwrap_or_else(|error| panic!("cannot read the module {}: {error}", module.display()));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", module.display())).items
}

fn name_of(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Union(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| match name.to_string() {
            name if name == "self" && !prefix.is_empty() => prefix.to_vec(),
            name => [prefix, &[name]].concat(),
        };
        match tree {
            UseTree::Path(path) => self.add_use(&with(&path.ident), &path.tree),
            UseTree::Name(name) => {
                let path = with(&name.ident);
                self.imports.push((path[path.len() - 1].clone(), path));
            }
            UseTree::Rename(name) => {
                self.imports.push((name.rename.to_string(), with(&name.ident)));
            }
            UseTree::Glob(_) => self.globs.push(prefix.to_vec()),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_use(prefix, tree)),
        }
    }

    /// A macro's input has no grammar, so this takes every run of names that `::` joins.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Segments::new(), 0);
        for token in tokens {
            match &token {
                TokenTree::Punct(punct) if punct.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                TokenTree::Ident(name) => {
                    self.paths.insert(std::mem::replace(&mut path, vec![name.to_string()]));
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => _ = self.paths.insert(std::mem::take(&mut path)),
            }
            colons = 0;
        }
        self.paths.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.insert(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        self.add_tokens(tokens.clone());
    }

    /// `pub(in crate::x)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

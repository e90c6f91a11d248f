//! What a person at a shell does to whole directories. Each takes effect at once, and durably.

use std::io;
use std::path::Path;

use super::image::Image;
use super::names::Node;

impl Image {
    /// `mv`, within one parent.
    pub fn move_dir(&mut self, from: &str, to: &str) -> io::Result<()> {
        let ((parent, from), (_, to)) = (self.split(Path::new(from))?, self.split(Path::new(to))?);
        self.rename(parent, from, to)?;
        self.directory_mut(parent).sync();
        Ok(())
    }

    /// `rm dir/*`.
    pub fn empty_dir(&mut self, path: &str) -> io::Result<()> {
        let dir = self.directory_mut(self.directory_at(Path::new(path))?);
        dir.visible.clear();
        dir.sync();
        Ok(())
    }

    /// `rm -r`.
    pub fn remove_dir(&mut self, path: &str) -> io::Result<()> {
        self.empty_dir(path)?;
        self.directory_mut(self.directory_at(Path::new(path))?).is_removed = true;
        let (parent, name) = self.split(Path::new(path))?;
        self.remove(parent, name)?;
        self.directory_mut(parent).sync();
        Ok(())
    }

    /// `cp from/* to`, where none of the names is taken.
    pub fn copy_files(&mut self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.directory_at(Path::new(from))?, self.directory_at(Path::new(to))?);
        for (name, node) in self.directory(from).visible.clone() {
            if let Node::File(original) = node {
                let copy = self.create(to, name)?;
                *self.content_mut(copy) = self.content(original).clone();
            }
        }
        self.directory_mut(to).sync();
        Ok(())
    }
}

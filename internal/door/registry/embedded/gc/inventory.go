package gc

import (
	"path"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

// inventory is what the names of a repository's files say about it. Files that it does not know are left alone.
type inventory struct {
	name volume.Repository
	// layers and revisions hold when each link was written.
	layers, revisions map[digest.Digest]time.Time
	// deleted are the manifests that have left a trace but no link, or have been pushed again.
	deleted []digest.Digest
	tags    map[string]bool
	// mentions holds the paths that are of use only while a manifest exists: its entries in indexes.
	mentions map[digest.Digest][]string
	// unlinked are the directories of deleted blobs.
	unlinked []string
	uploads  map[string]*upload
}

type upload struct {
	bytes  int64
	active time.Time
}

func newInventory(name volume.Repository) *inventory {
	return &inventory{
		name: name, layers: map[digest.Digest]time.Time{}, revisions: map[digest.Digest]time.Time{},
		tags: map[string]bool{}, mentions: map[digest.Digest][]string{}, uploads: map[string]*upload{},
	}
}

// add notes f, whose path goes on with "_" and rest after the repository's name.
func (in *inventory) add(rest string, f volume.File) {
	part, rest, _ := strings.Cut(rest, "/")
	if part == "manifests" {
		part, rest, _ = strings.Cut(rest, "/")
	}
	switch part {
	case "layers":
		if d, file, ok := volume.CutDigest(rest); ok && file == "link" {
			in.layers[d] = f.Modified
		} else if ok {
			in.unlinked = append(in.unlinked, path.Clean(f.Path))
		}
	case "revisions":
		if d, file, ok := volume.CutDigest(rest); ok && file == "link" {
			in.revisions[d] = f.Modified
		} else if ok {
			in.deleted = append(in.deleted, d)
		}
	case "tags":
		if tag, file, _ := strings.Cut(rest, "/"); tag != "" {
			in.tags[tag] = true
			if d, _, ok := volume.CutDigest(strings.TrimPrefix(file, "index/")); ok {
				in.mentions[d] = append(in.mentions[d], path.Clean(f.Path))
			}
		}
	case "referrers":
		if d, ok := volume.ParseReferrer(path.Base(rest)); ok {
			in.mentions[d] = append(in.mentions[d], f.Path)
		}
	case "uploads":
		if id, _, _ := strings.Cut(rest, "/"); id != "" {
			in.addUpload(id, f)
		}
	}
}

func (in *inventory) addUpload(id string, f volume.File) {
	u := in.uploads[id]
	if u == nil {
		u = &upload{}
		in.uploads[id] = u
	}
	u.bytes += f.Size
	if f.Modified.After(u.active) {
		u.active = f.Modified
	}
}

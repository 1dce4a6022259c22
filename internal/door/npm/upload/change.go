package upload

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// ConflictError is a change that does not fit what the registry has now.
type ConflictError string

func (e ConflictError) Error() string { return string(e) }

var errNoDocument = errors.New("the backend's answer is not a package's document")

// Change is what a document without an attachment can ask for.
type Change struct {
	// kept holds the versions that are to stay, each with its deprecation message or "".
	kept   map[string]string
	latest string
}

// Change checks a document that has no attachment.
func (d *Document) Change() (*Change, error) {
	if d.Publishes() {
		return nil, errors.New("this route takes no attachment")
	}
	if !d.fields.has("versions") {
		return nil, errors.New("the document has no versions; owners and stars cannot be changed here")
	}
	versions, err := parseObject("versions", d.fields["versions"])
	if err != nil {
		return nil, err
	}
	tags, err := d.fields.optionalObject("dist-tags")
	if err != nil {
		return nil, err
	}
	c := &Change{kept: map[string]string{}, latest: tags.text("latest")}
	for version, text := range versions {
		manifest, err := parseObject("a version", text)
		if err != nil {
			return nil, err
		}
		c.kept[version] = manifest.text("deprecated")
	}
	return c, nil
}

// Apply returns the registry's current document with the change in it, and the versions that it touches.
// Nothing else of the caller's document gets there. Versions are removed only by a change that names
// the current revision; with none, it may only deprecate. An error is a [ConflictError], or else the registry's fault.
func (c *Change) Apply(current []byte, revision string) (changed []byte, touched []string, err error) {
	var doc struct {
		Versions map[string]object `json:"versions"`
		Tags     map[string]string `json:"dist-tags"`
	}
	var fields object
	if json.Unmarshal(current, &doc) != nil || json.Unmarshal(current, &fields) != nil || doc.Tags == nil {
		return nil, nil, errNoDocument
	}
	if revision != "" && fields.has("_rev") && revision != fields.text("_rev") {
		return nil, nil, ConflictError("the package has changed since that revision; try again")
	}
	for version := range c.kept {
		if doc.Versions[version] == nil {
			return nil, nil, ConflictError(fmt.Sprintf("the registry has no version %.100q, and a new one needs an attachment", version))
		}
	}
	versions := object{}
	for _, version := range slices.Sorted(maps.Keys(doc.Versions)) {
		manifest := doc.Versions[version]
		switch message, kept := c.kept[version]; {
		case !kept && revision == "":
			return nil, nil, ConflictError(fmt.Sprintf("the document leaves out the version %.100q, and deprecating removes none; try again", version))
		case !kept:
			touched = append(touched, version)
			continue
		case message != manifest.text("deprecated"):
			manifest["deprecated"], touched = encode(message), append(touched, version)
		}
		versions[version] = encode(manifest)
	}
	maps.DeleteFunc(doc.Tags, func(_, version string) bool { return versions[version] == nil })
	if doc.Tags["latest"] == "" && versions[c.latest] != nil {
		doc.Tags["latest"] = c.latest
	}
	fields["versions"], fields["dist-tags"] = encode(versions), encode(doc.Tags)
	delete(fields, "_attachments")
	return encode(fields), touched, nil
}

// CheckUnused returns a [ConflictError] if a version in the registry's current document still has the tarball.
func CheckUnused(current []byte, file string) error {
	var doc struct {
		Versions map[string]struct {
			Dist struct{ Tarball string }
		}
	}
	if json.Unmarshal(current, &doc) != nil {
		return errNoDocument
	}
	for version, manifest := range doc.Versions {
		if at, _, _ := strings.Cut(manifest.Dist.Tarball, "?"); strings.EqualFold(path.Base(at), path.Base(file)) {
			return ConflictError(fmt.Sprintf("the version %.100q still has this tarball; unpublish it first", version))
		}
	}
	return nil
}

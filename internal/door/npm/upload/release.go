package upload

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxFileBytes leaves a registry room for the suffix of a temporary file.
const maxFileBytes = 230

const prereleasePart = `(?:0|[1-9][0-9]*|[0-9]*[A-Za-z-][0-9A-Za-z-]*)`

var (
	versionFormat = regexp.MustCompile(`^(0|[1-9][0-9]*)\.(0|[1-9][0-9]*)\.(0|[1-9][0-9]*)(?:-` + prereleasePart + `(?:\.` + prereleasePart + `)*)?(?:\+[0-9A-Za-z-]+(?:\.[0-9A-Za-z-]+)*)?$`)
	// rangeFormat is what a client would take for a version or a range instead of a tag.
	rangeFormat = regexp.MustCompile(`^v?(?:[0-9]+|[xX])(?:\.(?:[0-9]+|[xX])(?:\.(?:[0-9]+|[xX])[\w.-]*)?)?$`)
	tagFormat   = regexp.MustCompile(`^[A-Za-z0-9][\w.~-]{0,127}$`)
)

// ValidVersion reports whether version is a semantic one whose numbers JavaScript can hold.
func ValidVersion(version string) bool {
	if len(version) > 256 {
		return false
	}
	parts := versionFormat.FindStringSubmatch(version)
	return parts != nil && !slices.ContainsFunc(parts[1:], func(number string) bool {
		_, err := strconv.ParseUint(number, 10, 53)
		return err != nil
	})
}

// ValidTag reports whether tag can be a dist-tag.
func ValidTag(tag string) bool { return tagFormat.MatchString(tag) && !rangeFormat.MatchString(tag) }

// Release is a new version whose parts all agree.
type Release struct {
	Version string

	doc            *Document
	manifest, tags object
}

// Release checks a document that [Document.Publishes].
func (d *Document) Release() (*Release, error) {
	versions, err := parseObject("versions", d.fields["versions"])
	if err != nil {
		return nil, err
	}
	if len(versions) != 1 {
		return nil, errors.New("a document with an attachment must have exactly one version")
	}
	r := &Release{doc: d, Version: slices.Collect(maps.Keys(versions))[0]}
	if !ValidVersion(r.Version) {
		return nil, fmt.Errorf("%.100q is not a semantic version", r.Version)
	}
	// It would be a second spelling of a version, and Verdaccio 6.8.0 exits on a file with a + in its name.
	if strings.Contains(r.Version, "+") {
		return nil, fmt.Errorf("the version %q has build metadata, which registries do not keep; drop the + and what follows", r.Version)
	}
	if len(path.Base(r.file())) > maxFileBytes {
		return nil, fmt.Errorf("the name and the version make a file name longer than the limit of %d bytes", maxFileBytes)
	}
	if r.manifest, err = parseObject("the version", versions[r.Version]); err != nil {
		return nil, err
	}
	for _, check := range []func() error{r.checkManifest, r.checkTags, r.checkAttachment, r.checkDist, r.checkTarball} {
		if err := check(); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *Release) file() string { return r.doc.name + "-" + r.Version + ".tgz" }

func (r *Release) checkManifest() error {
	const what = "the version"
	// Older releases of Verdaccio take any document with this key for a deprecation, and delete every other version.
	if r.manifest.text("deprecated") != "" {
		return errors.New("a new version cannot be deprecated; take deprecated out of package.json, publish, and run npm deprecate")
	}
	delete(r.manifest, "deprecated")
	return errors.Join(
		r.manifest.agree(what, "name", r.doc.name),
		r.manifest.agree(what, "version", r.Version),
		r.manifest.agreeIfSet(what, "_id", r.doc.name+"@"+r.Version),
		r.manifest.noTwins(what, "name", "version", "_id", "dist"),
	)
}

func (r *Release) checkTags() (err error) {
	if r.tags, err = r.doc.fields.optionalObject("dist-tags"); err != nil {
		return err
	}
	for tag := range r.tags {
		if !ValidTag(tag) {
			return fmt.Errorf("%.100q cannot be a dist-tag", tag)
		}
		if err := r.tags.agree("dist-tags", tag, r.Version); err != nil {
			return err
		}
	}
	return nil
}

func (r *Release) checkAttachment() error {
	d := r.doc
	switch {
	case len(d.attachments) > 1:
		return errTwoAttachments
	case d.attachments[r.file()] == nil:
		return fmt.Errorf("the attachment must be named %q", r.file())
	case d.tarball == nil:
		return errors.New("the attachment has no data")
	}
	attachment, err := parseObject("the attachment", d.attachments[r.file()])
	if err == nil && attachment.has("length") && string(attachment["length"]) != r.length() {
		return fmt.Errorf("the attachment's length is %.30s, and its data has %s bytes", attachment["length"], r.length())
	}
	return err
}

func (r *Release) length() string { return strconv.FormatInt(r.doc.tarball.Size(), 10) }

func (r *Release) shasum() string { return hex.EncodeToString(r.doc.tarball.sha1) }

func (r *Release) integrity() string {
	return "sha512-" + base64.StdEncoding.EncodeToString(r.doc.tarball.sha512)
}

func (r *Release) checkDist() error {
	dist, err := parseObject("dist", r.manifest["dist"])
	if err != nil {
		return err
	}
	if !dist.has("integrity") && !dist.has("shasum") {
		return errors.New("dist has neither integrity nor shasum")
	}
	if dist.has("tarball") {
		if at, err := url.Parse(dist.text("tarball")); err != nil || path.Base(at.Path) != path.Base(r.file()) {
			return fmt.Errorf("tarball of dist must be a URL that ends in %q", path.Base(r.file()))
		}
	}
	return errors.Join(dist.agreeIfSet("dist", "integrity", r.integrity()), dist.agreeIfSet("dist", "shasum", r.shasum()))
}

// Body returns the document for the registry at base, and its length. The caller must close it.
func (r *Release) Body(base string) (io.ReadCloser, int64) {
	d, manifest := r.doc, maps.Clone(r.manifest)
	manifest["_id"] = encode(d.name + "@" + r.Version)
	manifest["dist"] = encode(map[string]string{"integrity": r.integrity(), "shasum": r.shasum(), "tarball": base + "/" + d.name + "/-/" + r.file()})
	fields := object{"_id": encode(d.name), "name": encode(d.name), "dist-tags": encode(r.tags), "versions": encode(object{r.Version: encode(manifest)})}
	for _, key := range []string{"description", "readme", "access"} {
		if text := d.fields.text(key); text != "" {
			fields[key] = encode(text)
		}
	}
	head := fmt.Appendf(bytes.TrimSuffix(encode(fields), []byte("}")),
		`,"_attachments":{%s:{"content_type":"application/octet-stream","length":%s,"data":"`, encode(r.file()), r.length())
	const tail = `"}}}`

	data, sink := io.Pipe()
	go func() { sink.CloseWithError(writeBase64(sink, io.NewSectionReader(d.tarball, 0, d.tarball.Size()))) }()
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), data, strings.NewReader(tail)), data}, int64(len(head) + base64.StdEncoding.EncodedLen(int(d.tarball.Size())) + len(tail))
}

func writeBase64(w io.Writer, data io.Reader) error {
	buffer := bufio.NewWriterSize(w, 64<<10)
	encoder := base64.NewEncoder(base64.StdEncoding, buffer)
	_, err := io.Copy(encoder, data)
	return errors.Join(err, encoder.Close(), buffer.Flush())
}

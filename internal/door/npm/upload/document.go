// Package upload reads the documents that npm's clients PUT, and writes what a
// registry is sent in their place: a new document, made only of what was checked.
package upload

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/claimgate/claimgate/internal/door/npm/jsonstream"
)

// MaxDocumentBytes is the limit on a document without its tarball.
const MaxDocumentBytes = 8 << 20

// TooLargeError says which limit an upload is over.
type TooLargeError string

func (e TooLargeError) Error() string { return string(e) }

var (
	errLargeDocument  = TooLargeError(fmt.Sprintf("the document is larger than the limit of %s, not counting its tarball", Size(MaxDocumentBytes)))
	errTwoAttachments = errors.New("the document has more than one attachment; publish without provenance")
)

// Size words a number of bytes.
func Size(bytes int64) string {
	if bytes%(1<<20) == 0 {
		return fmt.Sprintf("%d MiB", bytes>>20)
	}
	return fmt.Sprintf("%d bytes", bytes)
}

// Spool keeps a tarball between its check and its forwarding.
type Spool interface {
	io.Writer
	io.ReaderAt
}

// Document is a well-formed document for the package that the URL names.
type Document struct {
	name        string
	fields      object
	attachments object
	maxPackage  int64
	// tarball is nil if no attachment has data.
	tarball *tarball
}

// tarball is an attachment's data.
type tarball struct {
	*io.SectionReader
	sha1, sha512 []byte
}

// Read reads the document for the package name, and writes its tarball, of at most maxPackage bytes, to spool.
// length is that of body, or negative. An error is a [TooLargeError], the spool's, or says what is wrong with the document.
func Read(body io.Reader, length int64, name string, spool Spool, maxPackage int64) (*Document, error) {
	d := &Document{name: name, maxPackage: maxPackage}
	// Escapes make base64 longer, but never double it.
	longest := 2*int64(base64.StdEncoding.EncodedLen(int(maxPackage))) + MaxDocumentBytes
	if length > longest {
		return nil, d.tooLarge()
	}
	var text bytes.Buffer
	err := jsonstream.Copy(&limitedWriter{&text, MaxDocumentBytes, errLargeDocument}, io.LimitReader(body, longest),
		[]string{"_attachments", "*", "data"}, func(_ []string, data io.Reader) (string, error) { return "", d.receive(data, spool) })
	if err != nil {
		return nil, err
	}
	if !utf8.Valid(text.Bytes()) || !json.Valid(text.Bytes()) {
		return nil, jsonstream.ErrMalformed
	}
	if d.fields, err = parseObject("the document", text.Bytes()); err != nil {
		return nil, err
	}
	if d.attachments, err = d.fields.optionalObject("_attachments"); err != nil {
		return nil, err
	}
	if err := d.fields.agree("the document", "name", name); err != nil {
		return nil, err
	}
	return d, d.fields.agreeIfSet("the document", "_id", name)
}

func (d *Document) tooLarge() error {
	return TooLargeError("the package is larger than the maxPackageSize of " + Size(d.maxPackage))
}

func (d *Document) receive(data io.Reader, spool Spool) error {
	if d.tarball != nil {
		return errTwoAttachments
	}
	short, long := sha1.New(), sha512.New()
	size, err := io.Copy(&limitedWriter{io.MultiWriter(spool, short, long), d.maxPackage, d.tooLarge()}, wholeReads{base64.NewDecoder(base64.StdEncoding, data)})
	if _, corrupt := errors.AsType[base64.CorruptInputError](err); corrupt || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the attachment's data is cut short or is not base64")
	}
	d.tarball = &tarball{io.NewSectionReader(spool, 0, size), short.Sum(nil), long.Sum(nil)}
	return err
}

// Publishes reports whether the document has an attachment. One without can only change what is there.
func (d *Document) Publishes() bool { return len(d.attachments) > 0 }

// limitedWriter fails with over at the write that would pass its limit.
type limitedWriter struct {
	w    io.Writer
	left int64
	over error
}

func (l *limitedWriter) Write(p []byte) (int, error) {
	if l.left -= int64(len(p)); l.left < 0 {
		return 0, l.over
	}
	return l.w.Write(p)
}

// wholeReads fills each read. The base64 decoder gives under 1 KiB at a time, and each would be a write to the disk.
type wholeReads struct{ r io.Reader }

func (w wholeReads) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = w.r.Read(p[n:])
		n += more
	}
	return n, err
}

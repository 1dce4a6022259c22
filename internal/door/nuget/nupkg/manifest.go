package nupkg

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/claimgate/claimgate/internal/config/textfile"
)

// element is the part of an XML element that the identity depends on.
type element struct {
	name xml.Name
	// defaultSpace is the default namespace in force.
	defaultSpace string
	text         []byte
	children     []*element
}

const maxXMLDepth = 64

func parseManifest(data []byte) (Identity, error) {
	root, err := parseXML(data)
	if err != nil {
		return Identity{}, fmt.Errorf("the .nuspec is not usable XML: %w", err)
	}
	metadata, err := root.only("metadata")
	if err != nil {
		return Identity{}, err
	}
	var values [2]string
	for i, name := range [...]string{"id", "version"} {
		field, err := metadata.only(name)
		if err != nil {
			return Identity{}, err
		}
		if field.name.Space != metadata.defaultSpace || len(field.children) > 0 {
			return Identity{}, fmt.Errorf("the .nuspec's %s must be plain text in the default namespace", name)
		}
		values[i] = string(field.text) // NuGet does not trim it
	}
	pkg := Identity{ID: values[0], Version: strings.TrimSpace(values[1])}
	if !ValidVersion(pkg.Version) {
		return Identity{}, errors.New("the .nuspec's version is malformed")
	}
	return pkg, nil
}

// only returns the one child with the name. A twin in another namespace or letter case is ambiguous.
func (e *element) only(name string) (*element, error) {
	var found []*element
	for _, child := range e.children {
		if strings.EqualFold(child.name.Local, name) {
			found = append(found, child)
		}
	}
	if len(found) != 1 || found[0].name.Local != name {
		return nil, fmt.Errorf("the .nuspec must have exactly one %s element", name)
	}
	return found[0], nil
}

var declaration = regexp.MustCompile(`\A(?:\x{FEFF})?<\?xml\s[^>]*?encoding\s*=\s*["']([^"'>]{1,40})["'][^>]*>`)

// toUTF8 decodes a manifest as .NET does: by its first bytes if they are UTF-16 or UTF-32, and otherwise as it declares.
func toUTF8(data []byte) ([]byte, error) {
	if found := declaration.FindSubmatch(data); found != nil {
		if name := strings.ToLower(string(found[1])); !unicodeName.MatchString(name) {
			charset, _ := ianaindex.IANA.Encoding(name) // nil for a name that is unknown or has no decoder
			if charset == nil {
				charset, _ = htmlindex.Get(name)
			}
			if charset == nil {
				return nil, fmt.Errorf("its encoding %q is not supported; save it as UTF-8", name)
			}
			return charset.NewDecoder().Bytes(data[len(found[0]):])
		}
	}
	return textfile.Decode(bytes.NewReader(data), maxManifestBytes)
}

var unicodeName = regexp.MustCompile(`^(?:utf-?(?:8|16|32)(?:le|be)?|unicode|ucs-[24])$`)

func parseXML(data []byte) (*element, error) {
	text, err := toUTF8(data)
	if err != nil {
		return nil, err
	}
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	document := &element{}
	for open := []*element{document}; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) && len(document.children) == 1 {
			return document.children[0], nil
		}
		if err != nil {
			line, _ := decoder.InputPos()
			return nil, fmt.Errorf("it is not well formed at line %d", line)
		}
		switch parent := open[len(open)-1]; t := token.(type) {
		case xml.Directive:
			return nil, errors.New("it has a DTD")
		case xml.CharData:
			parent.text = append(parent.text, t...)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.StartElement:
			child := &element{name: t.Name, defaultSpace: parent.defaultSpace}
			for _, attr := range t.Attr {
				if attr.Name == (xml.Name{Local: "xmlns"}) {
					child.defaultSpace = attr.Value
				}
			}
			parent.children = append(parent.children, child)
			if open = append(open, child); len(open) > maxXMLDepth {
				return nil, fmt.Errorf("it is nested deeper than the limit of %d levels", maxXMLDepth)
			}
		}
	}
}

package nupkg

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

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

func parseXML(data []byte) (*element, error) {
	text, err := textfile.Decode(bytes.NewReader(data), maxManifestBytes)
	if err != nil {
		return nil, err
	}
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(charset string, input io.Reader) (io.Reader, error) {
		if !strings.EqualFold(charset, "utf-16") { // which has been decoded already
			return nil, errors.New("want UTF-8 or UTF-16")
		}
		return input, nil
	}
	document := &element{}
	for open := []*element{document}; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) && len(document.children) == 1 {
			return document.children[0], nil
		}
		if err != nil {
			return nil, errors.New("it is not well formed")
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

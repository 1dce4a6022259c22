package console

import (
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// field is one control of a form, with what was entered and what is wrong with it.
type field struct {
	Name, Label, Hint, Placeholder string
	// Options makes it a menu, or with Checks a row of boxes.
	Options []option
	Checks  bool
	// Rows makes it a text area.
	Rows int
	// Whole takes the form's full width.
	Whole bool

	Values []string
	Errors []string
	// Focus is set on the first field with an error.
	Focus bool
}

type option struct{ Value, Label string }

// Value returns what was entered.
func (f field) Value() string { return strings.Join(f.Values, ", ") }

// Has reports whether the option was chosen.
func (f field) Has(value string) bool { return slices.Contains(f.Values, value) }

// Chosen is [field.Value] with the labels of any options.
func (f field) Chosen() string {
	if f.Options == nil {
		return f.Value()
	}
	var labels []string
	for _, o := range f.Options {
		if f.Has(o.Value) {
			labels = append(labels, o.Label)
		}
	}
	return strings.Join(labels, ", ")
}

// options returns the values as they are, after a blank one with the label none unless that is empty.
func options[T ~string](none string, values ...T) []option {
	var list []option
	if none != "" {
		list = append(list, option{"", none})
	}
	for _, value := range values {
		list = append(list, option{string(value), string(value)})
	}
	return list
}

// filled returns the fields with their values. One that a menu lacks is added to it, so that sending the form again changes nothing.
func filled(values url.Values, fields ...field) []field {
	for i := range fields {
		f := &fields[i]
		f.Values = values[f.Name]
		for _, value := range f.Values {
			if f.Options != nil && value != "" && !slices.ContainsFunc(f.Options, func(o option) bool { return o.Value == value }) {
				f.Options = append(slices.Clip(f.Options), option{value, value})
			}
		}
	}
	return fields
}

// blame puts the messages beside a field.
func (f *field) blame(messages ...string) {
	f.Errors, f.Focus = append(f.Errors, messages...), true
}

// splitList reads the items of a text field, which commas or spaces separate.
func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

type fieldGroup struct {
	Title, Hint string
	Fields      []field
}

// Filled reports whether anything was entered in the group.
func (g fieldGroup) Filled() bool {
	return slices.ContainsFunc(g.Fields, func(f field) bool { return f.Value() != "" })
}

// confirmation is a button that asks before it sends a form.
type confirmation struct {
	ID, Button, Question, Consequence, Action, FormToken string
}

func newConfirmation(id, button, question, consequence, action, formToken string) confirmation {
	return confirmation{id, button, question, consequence, action, formToken}
}

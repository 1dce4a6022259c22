package release

import (
	"encoding/json"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/jsonschema-go/jsonschema"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

const module = "github.com/claimgate/claimgate/"

// exportedNames describes all that the public packages in root export, in a line for each name.
func exportedNames(t *testing.T, root string) []string {
	listed := e2e.Command{Dir: root, Args: []string{
		"go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./accesscontrol/...", "./authn/...", "./celmap/...",
	}}.Run(t).Want(t, 0).Stdout
	compiled := map[string]string{}
	for line := range strings.Lines(listed) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		compiled[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	var lines []string
	for path := range compiled {
		if !strings.HasPrefix(path, module) || strings.Contains(path, "/internal/") {
			continue
		}
		scope := Must(packages.Import(path)).Scope()
		for _, name := range scope.Names() {
			if object := scope.Lookup(name); object.Exported() {
				lines = append(lines, describe(strings.TrimPrefix(path, module)+"."+name, object)...)
			}
		}
	}
	return lines
}

func describe(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.Var:
		return []string{name + " var " + spell(object.Type())}
	case *types.Func:
		return []string{name + " " + spell(object.Type())}
	}
	typ := object.Type()
	var lines []string
	if types.Comparable(typ) {
		lines = append(lines, name+" comparable")
	}
	if fields, isStruct := typ.Underlying().(*types.Struct); isStruct {
		lines = append(lines, name+" struct")
		for i := range fields.NumFields() {
			if field := fields.Field(i); field.Exported() {
				key, _, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
				lines = append(lines, fmt.Sprintf("%s.%s field %s json:%q", name, field.Name(), spell(field.Type()), key))
			}
		}
	} else {
		lines = append(lines, name+" type "+spell(typ.Underlying()))
	}
	for receiver, set := range map[string]types.Type{"value": typ, "pointer": types.NewPointer(typ)} {
		for method := range types.NewMethodSet(set).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s method of %s %s", name, method.Obj().Name(), receiver, spell(method.Type())))
			}
		}
	}
	return lines
}

// spell leaves out the names of parameters, which may change. An interface is spelled whole, since it may not even grow.
func spell(typ types.Type) string {
	var parts []string
	switch typ := typ.(type) {
	case *types.Signature:
		list := func(tuple *types.Tuple, variadic bool) string {
			var items []string
			for v := range tuple.Variables() {
				items = append(items, spell(v.Type()))
			}
			if variadic {
				items[len(items)-1] = "..." + strings.TrimPrefix(items[len(items)-1], "[]")
			}
			return "(" + strings.Join(items, ", ") + ")"
		}
		return "func" + list(typ.Params(), typ.Variadic()) + " " + list(typ.Results(), false)
	case *types.Interface:
		for method := range typ.Methods() {
			parts = append(parts, method.Name()+" "+spell(method.Type()))
		}
		return "interface{" + strings.Join(parts, "; ") + "}"
	}
	return types.TypeString(typ, (*types.Package).Name)
}

var flagHelp = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?(--[\w-]+)( \S+)?  `)

// commands lists the command at path with its flags, and all below it, as shell completion finds them.
func commands(t *testing.T, path ...string) []string {
	name := strings.Join(append([]string{"claimgate"}, path...), " ")
	lines := []string{name}
	for _, flag := range flagHelp.FindAllStringSubmatch(e2e.Claimgate(t, nil, slices.Concat(path, []string{"--help"})...).Want(t, 0).Stdout, -1) {
		value := ""
		if flag[3] != "" {
			value = " VALUE"
		}
		for _, spelling := range flag[1:3] {
			if spelling != "" {
				lines = append(lines, name+" "+spelling+value)
			}
		}
	}
	for line := range strings.Lines(e2e.Claimgate(t, nil, slices.Concat([]string{"__completeNoDesc"}, path, []string{""})...).Want(t, 0).Stdout) {
		switch word := strings.TrimSpace(line); {
		case word == "" || word[0] == ':' || word[0] == '-' || slices.Contains(path, word):
		case word == "help": // it completes every command again
			lines = append(lines, name+" help")
		default:
			lines = append(lines, commands(t, slices.Concat(path, []string{word})...)...)
		}
	}
	return lines
}

// configurationKeys lists each key of the schema, with each type and fixed value that it takes.
func configurationKeys(t *testing.T) []string {
	var root jsonschema.Schema
	OK(t, json.Unmarshal([]byte(e2e.Claimgate(t, nil, "schema").Want(t, 0).Stdout), &root))
	var lines []string
	var walk func(path string, schema *jsonschema.Schema)
	walk = func(path string, schema *jsonschema.Schema) {
		if schema == nil {
			return
		}
		for _, kind := range append([]string{schema.Type}, schema.Types...) {
			if kind != "" && kind != "null" && path != "" {
				lines = append(lines, path+": "+kind)
			}
		}
		for _, value := range schema.Enum {
			lines = append(lines, fmt.Sprintf("%s = %v", path, value))
		}
		for key, property := range schema.Properties {
			walk(strings.TrimPrefix(path+"."+key, "."), property)
		}
		walk(path+"[]", schema.Items)
		walk(path+".*", schema.AdditionalProperties)
	}
	walk("", &root)
	return lines
}

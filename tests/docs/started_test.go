//go:build unix

package docs

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// waitLimit bounds each wait for a node, with room for a busy machine.
const waitLimit = time.Minute

var (
	saveAs          = regexp.MustCompile("Save this as `(\\w+\\.go)`")
	loopbackAddress = regexp.MustCompile(`127\.0\.0\.1:\d+`)
)

// The test follows the page's steps with the page's code, commands and output. It differs
// in two ways: it takes free ports, and it builds within this module, so that it downloads nothing.
func TestGettingStartedRunsThreeNodes(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("builds two programs")
	}
	guide, dir := readPage(t, filepath.Join(root, "docs", "getting-started.md")), t.TempDir()
	build(t, filepath.Join(dir, "walstore"), "github.com/walstore/walstore/cmd/walstore")
	build(t, filepath.Join(dir, "notes"), saveSources(t, guide, dir)...)
	commands, outputs := guide.commands("./notes "), guide.texts("text")
	expect.Equal(t, len(commands), 3)
	expect.Equal(t, len(outputs), 2)

	var nodes []*node
	for _, command := range commands {
		nodes = append(nodes, start(t, dir, command))
	}
	leader := typeAtLeader(t, nodes, "hello")
	awaitOutput(t, nodes, outputs[0])

	nodes[leader].kill()
	typeAtLeader(t, nodes, "world")
	nodes[leader] = start(t, dir, commands[leader])
	awaitOutput(t, nodes, outputs[1])

	var printed []byte
	for _, command := range guide.commands("walstore ") {
		out, err := shell(dir, "./"+command).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", command, err, out)
		}
		printed = append(printed, out...)
	}
	for _, want := range []string{"hello", "world", "CurrentTerm", "sound"} {
		if !bytes.Contains(printed, []byte(want)) {
			t.Errorf("the walstore commands did not print %q:\n%s", want, printed)
		}
	}
	for _, n := range nodes {
		expect.Is(t, n.input.Close(), nil)
		expect.Is(t, n.cmd.Wait(), nil)
	}
}

// texts returns the code blocks in a language.
func (p page) texts(language string) (texts []string) {
	for _, block := range p.blocks {
		if block.language == language {
			texts = append(texts, block.text)
		}
	}
	return texts
}

// commands returns the lines of shell that begin with a prefix.
func (p page) commands(prefix string) (commands []string) {
	for line := range strings.SplitSeq(strings.Join(p.texts("sh"), ""), "\n") {
		if strings.HasPrefix(line, prefix) {
			commands = append(commands, line)
		}
	}
	return commands
}

// saveSources writes the page's Go files to dir, with free ports, and returns their paths.
func saveSources(t *testing.T, guide page, dir string) (paths []string) {
	t.Helper()
	// The ports stay taken until all are chosen, so that they differ.
	var listeners []net.Listener
	freeAddress := func(string) string {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		expect.Is(t, err, nil)
		listeners = append(listeners, listener)
		return listener.Addr().String()
	}
	for _, block := range guide.blocks {
		if block.language != "go" {
			continue
		}
		name := saveAs.FindStringSubmatch(block.intro)
		if name == nil {
			t.Fatalf("the page does not say where to save this code:\n%s", block.text)
		}
		path := filepath.Join(dir, name[1])
		source := loopbackAddress.ReplaceAllStringFunc(block.text, freeAddress)
		expect.Is(t, os.WriteFile(path, []byte(source), 0o600), nil)
		paths = append(paths, path)
	}
	for _, listener := range listeners {
		expect.Is(t, listener.Close(), nil)
	}
	return paths
}

func build(t *testing.T, program string, sources ...string) {
	t.Helper()
	args := append([]string{"build", "-buildvcs=false", "-o", program}, sources...)
	if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		t.Fatalf("building %s: %v\n%s", program, err, out)
	}
}

// shell prepares a line of the page. The command replaces the shell, so that a kill reaches it.
func shell(dir, command string) *exec.Cmd {
	cmd := exec.Command("sh", "-c", "exec "+command)
	cmd.Dir = dir
	return cmd
}

// node is a process of the page's program. Its terminal is a pipe and a file.
type node struct {
	cmd        *exec.Cmd
	input      io.WriteCloser
	outputPath string
}

func start(t *testing.T, dir, command string) *node {
	t.Helper()
	output, err := os.CreateTemp(dir, "terminal-*.log")
	expect.Is(t, err, nil)
	defer output.Close()
	n := &node{cmd: shell(dir, command), outputPath: output.Name()}
	n.cmd.Stdout = output
	n.input, err = n.cmd.StdinPipe()
	expect.Is(t, err, nil)
	expect.Is(t, n.cmd.Start(), nil)
	t.Cleanup(n.kill)
	return n
}

// kill ends the process, unless it has ended already.
func (n *node) kill() {
	_ = n.cmd.Process.Kill()
	_ = n.cmd.Wait()
}

func (n *node) running() bool { return n.cmd.ProcessState == nil }

// printed returns the node's lines of output that begin with a prefix.
func (n *node) printed(t *testing.T, prefix string) (lines string) {
	t.Helper()
	output, err := os.ReadFile(n.outputPath)
	expect.Is(t, err, nil)
	for line := range strings.Lines(string(output)) {
		if strings.HasPrefix(line, prefix) {
			lines += line
		}
	}
	return lines
}

// typeAtLeader types a note where a node has said that it leads, and returns which node took
// it. On a busy machine the leadership may have moved on, so it tries each such node.
func typeAtLeader(t *testing.T, nodes []*node, note string) (leader int) {
	t.Helper()
	await(t, nodes, "a leader takes the note", func() bool {
		leader = slices.IndexFunc(nodes, func(n *node) bool {
			hasLed := n.running() && n.printed(t, "this node leads") != ""
			return hasLed && n.takes(t, note)
		})
		return leader >= 0
	})
	return leader
}

// takes types a note, and reports whether the node then applies it rather than refuses it.
func (n *node) takes(t *testing.T, note string) (applied bool) {
	t.Helper()
	refusals := n.printed(t, "not confirmed")
	_, err := fmt.Fprintln(n.input, note)
	expect.Is(t, err, nil)
	await(t, []*node{n}, "the node answers", func() bool {
		applied = strings.Contains(n.printed(t, "note "), note)
		return applied || n.printed(t, "not confirmed") != refusals
	})
	return applied
}

func awaitOutput(t *testing.T, nodes []*node, want string) {
	t.Helper()
	for _, n := range nodes {
		await(t, nodes, "each node has printed\n"+want, func() bool { return n.printed(t, "note ") == want })
	}
}

// await polls a condition. If it stays false, the test fails with all that the nodes have written.
func await(t *testing.T, nodes []*node, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitLimit); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if done() {
			return
		}
	}
	paths, _ := filepath.Glob(filepath.Join(nodes[0].cmd.Dir, "*.log"))
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		t.Logf("%s:\n%s", filepath.Base(path), text)
	}
	t.Fatalf("gave up waiting until %s", what)
}

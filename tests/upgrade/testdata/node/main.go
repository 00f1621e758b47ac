// Command node runs one replicated node, and answers each line of its input with a line.
// The verb "file" instead runs a query on a local database, as in "file PATH QUERY".
// "hold" is like it, but leaves the database open.
package main

import (
	"bufio"
	"database/sql"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	_ "github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/replicated"
)

func main() {
	dir, address := os.Args[1], os.Args[2]
	transport := expect.Must(raft.NewTCPTransport(address, nil, 3, 10*time.Second, io.Discard))
	snapshots := expect.Must(raft.NewFileSnapshotStore(dir, 1, io.Discard))
	node := expect.Must(replicated.Open(dir, rafttest.Config(address, time.Second), snapshots, transport))
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var answer string
		var err error
		switch verb, rest, _ := strings.Cut(lines.Text(), " "); verb {
		case "bootstrap":
			err = node.Raft().BootstrapCluster(rafttest.Members(strings.Fields(rest)...)).Error()
		case "transfer":
			err = node.Raft().LeadershipTransferToServer(raft.ServerID(rest), raft.ServerAddress(rest)).Error()
		case "add":
			err = node.Raft().AddVoter(raft.ServerID(rest), raft.ServerAddress(rest), 0, 0).Error()
		case "last":
			answer = fmt.Sprint(node.Raft().LastIndex())
		case "file", "hold":
			path, query, _ := strings.Cut(rest, " ")
			db := expect.Must(sql.Open("walstore", path))
			answer, err = sqltest.Try(db, query)
			if verb == "file" {
				expect.OK(db.Close())
			}
		case "leader":
			answer, err = sqltest.Try(node.DB(), rest)
		case "local":
			answer, err = sqltest.Try(node.LocalDB(), rest)
		}
		if err != nil {
			answer = fmt.Sprintf("error %q", err)
		}
		fmt.Println(answer)
	}
	expect.OK(node.Close())
}

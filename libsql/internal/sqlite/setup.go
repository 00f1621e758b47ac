package sqlite

// #include "screen.h"
import "C"

import "context"

// setUp applies the configuration to a new connection.
func (c *Conn) setUp(ctx context.Context) error {
	pragmas, err := c.config.planPragmas()
	if err != nil {
		return err
	}
	if err := codeError(withCString(screenFunction, func(name *C.char) C.int { return C.ws_screen(c.c, name) })); err != nil {
		return err
	}
	c.cached = make(map[string]*Stmt)
	var switches []C.int
	if c.config.Defensive {
		switches = append(switches, C.WS_DEFENSIVE)
	}
	if c.config.QuotedStrings {
		switches = append(switches, C.WS_DQS_DML, C.WS_DQS_DDL)
	}
	for _, option := range switches {
		if err := codeError(C.ws_switch(c.c.db, option, 1)); err != nil {
			return err
		}
	}
	for _, pragma := range append([]string{"synchronous=FULL"}, pragmas...) {
		if err := c.run(ctx, "PRAGMA "+pragma); err != nil {
			return err
		}
	}
	return nil
}

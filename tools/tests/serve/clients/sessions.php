<?php
// PHP's session handler, which speaks the binary protocol, and locks a session with `add`.

ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', $argv[1]);
session_id('visitor');
foreach ([0, 1, 2, 2, 0] as $round => $expected) {
    if (!session_start() || ($_SESSION['visits'] ?? 0) !== $expected) {
        exit(1);
    }
    if ($round < 2) {
        $_SESSION['visits'] = $expected + 1;
    }
    if (!($round == 3 ? session_destroy() : session_write_close())) {
        exit(1);
    }
    session_id('visitor');
}
echo "PHP's sessions work\n";

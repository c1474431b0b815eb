// Mono goes on in silence after a failed Debug.Assert. This listener, which machine.config names, ends the
// program as .NET does.
namespace Cordon
{
    public class FailedAssertion : System.Diagnostics.TraceListener
    {
        public override void Write(string message) { }

        public override void WriteLine(string message) { }

        public override void Fail(string message, string detail)
        {
            System.Console.Error.WriteLine("Assertion failed. " + message + " " + detail);
            System.Console.Error.WriteLine(new System.Diagnostics.StackTrace(1));
            System.Environment.Exit(134);
        }
    }
}

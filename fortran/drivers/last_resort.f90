!> What double precision could not certify is tried once more in real128.
module last_resort
   use doubling_qp, only: cayley_map, run_doubling
   use kinds, only: dp, qp
   use outcomes, only: certified, outcome, start_report
   use polish_qp, only: polish
   use problem_qp, only: riccati_problem, unpack_problem
   use requests, only: method_doubling, request
   use rescale_qp, only: scale_problem
   use standard_form_qp, only: recover, reduce, reduce_off_centre, reverse_time, standard_form
   use statuses, only: interrupted, success
   use unit_systems, only: units
   implicit none
   private
   public :: solve_in_real128, polish_in_real128

contains

   !> Doubling from X = 0, which keeps exact zeros, and then from a positive definite X.
   subroutine solve_in_real128(packed, u, asked, answer)
      real(dp), intent(in), contiguous :: packed(:)
      type(units), intent(in) :: u
      type(request), intent(in) :: asked
      type(outcome), intent(inout) :: answer
      integer, parameter :: max_iter = 100
      type(riccati_problem), target :: p
      type(standard_form) :: form
      type(start_report) :: report
      real(qp), allocatable :: start_error
      integer :: attempt, status, k
      logical :: improved

      call unpack_problem(packed, asked, p)
      call scale_problem(p, u)
      report%method = method_doubling
      do attempt = 1, 2
         if (attempt == 1) then
            call reduce(p, form, status)
         else
            call reduce_off_centre(p, asked%anti, form, status)
         end if
         if (status == success .and. asked%anti) call reverse_time(form, status)
         if (status == success .and. .not. p%discrete) call cayley_map(form%a, form%g, form%q, status)
         if (status /= success) cycle
         call report%watch%begin(request(history=asked%history), real(epsilon(1.0_qp), dp), max_iter)
         call run_doubling(form%a, form%g, form%q, report%watch, 1e-30_dp, report%change, status)
         if (status == interrupted) return
         if (report%change > 1e-3_dp) cycle
         call recover(form, form%q)
         if (allocated(start_error)) deallocate (start_error)
         if (attempt == 1) start_error = max(real(report%change, qp), sqrt(epsilon(1.0_qp)))
         call polish(p, u, asked, form%q, answer, improved, start_error)
         if (improved) then
            do k = 1, report%watch%recorded()
               form%a = real(report%watch%history(k)%x, qp)
               call recover(form, form%a)
               report%watch%history(k)%x = real(form%a, dp)
            end do
            answer%start = report
         end if
         if (improved .and. answer%verdict == certified) return
      end do
   end subroutine solve_in_real128

   !> Refines and certifies a start from double precision.
   subroutine polish_in_real128(packed, u, asked, start, answer, improved)
      real(dp), intent(in), contiguous :: packed(:), start(:, :)
      type(units), intent(in) :: u
      type(request), intent(in) :: asked
      type(outcome), intent(inout) :: answer
      logical, intent(out) :: improved
      type(riccati_problem), target :: p

      call unpack_problem(packed, asked, p)
      call scale_problem(p, u)
      call polish(p, u, asked, real(start, qp), answer, improved)
   end subroutine polish_in_real128
end module last_resort
